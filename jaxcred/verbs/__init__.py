"""The four verbs: simulate, price, greeks and calibrate."""
