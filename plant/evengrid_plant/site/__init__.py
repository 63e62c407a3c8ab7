"""What a site on AC physics adds to the plant's equipment, physics, meters and record."""
