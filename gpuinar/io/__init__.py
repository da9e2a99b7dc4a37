"""Reading tables and calendars; saving and loading results."""
