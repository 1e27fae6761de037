"""From a table as the user holds it to rows in one order, with their weights."""
