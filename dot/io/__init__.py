"""Users' files in, pictures and tables out."""
