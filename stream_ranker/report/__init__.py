"""What the reports of `plan` and `audit` are made of: HTML with inline SVG, and no script."""
