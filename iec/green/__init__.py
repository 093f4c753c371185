"""Green's functions of the layer matrix M(z, k∥) = D(z) − T(k∥), and their quadrature, for any model."""
