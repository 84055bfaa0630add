"""The experiments of the papers on devices, heads, harmonics and identification."""
