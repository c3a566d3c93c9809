"""The ground's heights: casting frames onto them, matching them, and filling their voids."""
