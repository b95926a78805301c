"""One HTML file that shows a decode, and opens offline."""
