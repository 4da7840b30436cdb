"""report.html: one self-contained page that shows whether a registration can be trusted."""
