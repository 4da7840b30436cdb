"""Jobs of many registrations: chains of them, batches, series and atlases."""
