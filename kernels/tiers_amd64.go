package kernels

import "github.com/cairn-search/cairn/internal/engine/simd"

var tiers = [...]tier{
	simd.Portable: {},
	simd.AVX2: {
		codes:     byMetric{codesL2AVX2, nil, codesDotAVX2, codesL1AVX2},
		nibbles:   nibblesAVX2,
		floats:    byMetric{floatsL2AVX2, nil, floatsDotAVX2, floatsL1AVX2},
		f32:       byMetric{exactF32L2AVX2, exactF32CosineAVX2, exactF32DotAVX2, exactF32L1AVX2},
		f16:       byMetric{exactF16L2AVX2, exactF16CosineAVX2, exactF16DotAVX2, exactF16L1AVX2},
		u8:        byMetric{exactU8L2AVX2, exactU8CosineAVX2, exactU8DotAVX2, exactU8L1AVX2},
		i8:        byMetric{exactI8L2AVX2, exactI8CosineAVX2, exactI8DotAVX2, exactI8L1AVX2},
		codesStep: 32, floatsStep: 8, exactStep: 4,
	},
	simd.AVX512:     avx512(byMetric{codesL2AVX512, nil, codesDotAVX512, codesL1AVX512}, nibblesAVX512),
	simd.AVX512VNNI: avx512(byMetric{codesL2VNNI, nil, codesDotVNNI, codesL1VNNI}, nibblesVNNI),
}

func avx512(codes byMetric, nibbles kernel) tier {
	return tier{
		codes:     codes,
		nibbles:   nibbles,
		floats:    byMetric{floatsL2AVX512, nil, floatsDotAVX512, floatsL1AVX512},
		f32:       byMetric{exactF32L2AVX512, exactF32CosineAVX512, exactF32DotAVX512, exactF32L1AVX512},
		f16:       byMetric{exactF16L2AVX512, exactF16CosineAVX512, exactF16DotAVX512, exactF16L1AVX512},
		u8:        byMetric{exactU8L2AVX512, exactU8CosineAVX512, exactU8DotAVX512, exactU8L1AVX512},
		i8:        byMetric{exactI8L2AVX512, exactI8CosineAVX512, exactI8DotAVX512, exactI8L1AVX512},
		codesStep: 32, floatsStep: 16, exactStep: 8,
	}
}
