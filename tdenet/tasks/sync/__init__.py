"""Lining up recordings of one event whose clocks start apart, drift and jump.

`audio` keeps each recording and its features on disk. For a pair, `search` finds candidate offsets
in the onsets, `verification` checks each on the waveforms, `tracking` follows it, and `selection`
chooses among them. `drift`, `jumps` and `direct` fit a `clock` to that choice. `link` takes these
steps in turn, and `graph` joins the pairs into one time line.
"""
