"""From a user's files, frames and dates to series with their calendars and terms."""
