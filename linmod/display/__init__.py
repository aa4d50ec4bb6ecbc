"""Laying out numbers, tables and notes as text and HTML. It knows no statistics."""
