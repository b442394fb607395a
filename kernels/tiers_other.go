//go:build !amd64

package kernels

var tiers [1]tier
