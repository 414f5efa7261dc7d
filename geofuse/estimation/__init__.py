"""Shift, blur and noise, measured from sample windows. Arrays only."""
