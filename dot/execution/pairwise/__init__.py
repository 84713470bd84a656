"""A pairwise job: independent blocks of pairs, streamed through the workers."""
