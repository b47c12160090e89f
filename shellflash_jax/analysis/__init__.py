"""What a lab does with a shot or a series: screen, choose, estimate, summarise."""
