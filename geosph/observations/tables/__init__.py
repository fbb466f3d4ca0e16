"""From text or a DataFrame to reports."""
