"""What a spectrometer sees of χ: the cross section, the resolution and the averages."""
