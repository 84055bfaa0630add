"""Devices that locate themselves from the sounds around them (Hon et al., 2015)."""
