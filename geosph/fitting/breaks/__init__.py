"""From a series to the steps in its stations' records, and to the series without them."""
