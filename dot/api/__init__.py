"""The public calls. Each checks its problem and hands it to a job."""
