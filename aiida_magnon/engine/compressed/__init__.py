"""Dense k-meshes: the states of all k-points in one small basis (Shirley, Phys. Rev. B 54, 16464)."""
