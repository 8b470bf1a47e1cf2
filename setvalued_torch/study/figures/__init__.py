"""Draw the study's figures. Each is made from the very rows that its CSV file holds."""
