"""What a fitted segmentation says, and how sure it is."""
