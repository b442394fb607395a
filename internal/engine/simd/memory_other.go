//go:build !linux

package simd

// AdviseHuge does nothing on this system.
func AdviseHuge([]byte) {}
