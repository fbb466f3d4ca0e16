"""Operators in time: climatology, anomalies and trend."""
