"""How well a label suits a row. The set holds the labels whose conformity reaches the threshold."""
