"""One file for each of the study's figures: its numbers, its verdicts and its drawing. `findings.py` lists them."""
