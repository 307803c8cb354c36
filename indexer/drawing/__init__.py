"""What the report and the map of failures both draw with: panels, and views of the sky."""
