"""A checkpoint store as cube files, as a report, and as a live page."""
