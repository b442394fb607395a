//go:build !amd64 && !arm64

package kernels

var tiers [1]tier
