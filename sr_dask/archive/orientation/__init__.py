"""What files say of cameras and of the ground: RPCs, poses, lenses, control points, heights."""
