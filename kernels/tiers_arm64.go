package kernels

import "github.com/cairn-search/cairn/internal/engine/simd"

var tiers = [...]tier{
	simd.Portable: {},
	simd.NEON:     neon(byMetric{codesL2NEON, nil, codesDotNEON, codesL1NEON}, nibblesNEON),
	simd.DotProd:  neon(byMetric{codesL2DotProd, nil, codesDotNEON, codesL1DotProd}, nibblesDotProd),
}

func neon(codes byMetric, nibbles kernel) tier {
	return tier{
		codes:     codes,
		nibbles:   nibbles,
		floats:    byMetric{floatsL2NEON, nil, floatsDotNEON, floatsL1NEON},
		f32:       byMetric{exactF32L2NEON, exactF32CosineNEON, exactF32DotNEON, exactF32L1NEON},
		f16:       byMetric{exactF16L2NEON, exactF16CosineNEON, exactF16DotNEON, exactF16L1NEON},
		u8:        byMetric{exactU8L2NEON, exactU8CosineNEON, exactU8DotNEON, exactU8L1NEON},
		i8:        byMetric{exactI8L2NEON, exactI8CosineNEON, exactI8DotNEON, exactI8L1NEON},
		codesStep: 32, floatsStep: 8, exactStep: 4,
	}
}
