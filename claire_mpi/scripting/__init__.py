"""What stands between a Python caller and the library: images of other toolkits, threads, ranks."""
