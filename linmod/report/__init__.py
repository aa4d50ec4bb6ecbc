"""Tables and summaries as text and HTML."""
