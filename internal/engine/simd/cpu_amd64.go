package simd

import "github.com/klauspost/cpuid/v2"

const haveAsm = true

// The tiers of amd64.
const (
	AVX2 Tier = iota + 1
	AVX512
	AVX512VNNI
)

var tierNames = []string{"portable", "avx2", "avx512", "avx512vnni"}

// Supported returns the best tier that this machine runs.
func Supported() Tier {
	cpu := cpuid.CPU
	switch {
	case !cpu.Supports(cpuid.AVX2, cpuid.FMA3, cpuid.F16C, cpuid.BMI1, cpuid.BMI2):
		return Portable
	case !cpu.Supports(cpuid.AVX512F, cpuid.AVX512BW, cpuid.AVX512DQ, cpuid.AVX512VL):
		return AVX2
	case !cpu.Supports(cpuid.AVX512VNNI):
		return AVX512
	}
	return AVX512VNNI
}

func useWideAsm() bool { return Active >= AVX512 }
