"""What is checked at every fit. A check turns `Evidence` into findings, or raises an error."""
