"""Linear operators on distributed fields: interpolation, differences, filters, Fourier."""
