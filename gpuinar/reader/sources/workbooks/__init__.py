"""Spreadsheets: Excel's, OpenDocument's, and what they share."""
