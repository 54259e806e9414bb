"""The continuous Gauss–Newton flows of Ramm and Smirnova."""
