"""Who holds which part of an array, and how parts and failures travel between ranks."""
