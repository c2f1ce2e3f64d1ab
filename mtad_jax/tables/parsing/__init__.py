"""From bytes and cells to text, numbers, dates and units."""
