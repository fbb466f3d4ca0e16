"""Maps and figures. Nothing here uses the network."""
