"""Jobs on a grid that is split over workers. The solver itself runs there, and the driver holds numbers."""
