// Package kernels computes distances.
package kernels

// Tier names the instruction set in use.
func Tier() string { return "portable" }
