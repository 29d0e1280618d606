"""Tables on a uniform grid."""
