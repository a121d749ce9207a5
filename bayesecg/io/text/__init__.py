"""Tables of samples as devices and spreadsheets save them."""
