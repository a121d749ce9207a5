"""Mains hum: finding its lines and removing them, offline and live."""
