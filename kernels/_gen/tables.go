package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
)

// The functions here are documented beside their portable forms in internal/engine/simd.
func tables() {
	lookUp()
	atMost()
}

// lookUp needs n to be a positive multiple of 16.
func lookUp() {
	TEXT("lookUpAsm", NOSPLIT, "func(dst, src, table *float32, words *uint16, n int, last uint32, base float32)")
	Pragma("noescape")
	dst, src, table, words, n := arg("dst"), arg("src"), arg("table"), arg("words"), arg("n")
	last, base := broadcast("last", VBROADCASTSS), broadcast("base", VBROADCASTSS)
	i := zeroed()
	Label("step")
	at, all, x := YMM(), YMM(), YMM()
	VPMOVZXWD(Mem{Base: words, Index: i, Scale: 2}, at)
	VPMINUD(last, at, at)
	VPCMPEQD(all, all, all)
	VXORPS(x, x, x)
	VGATHERDPS(all, Mem{Base: table, Index: at, Scale: 4}, x)
	VADDPS(base, x, x)
	VADDPS(Mem{Base: src, Index: i, Scale: 4}, x, x)
	VMOVUPS(x, Mem{Base: dst, Index: i, Scale: 4})
	repeat("step", i, 8, n)
	VZEROUPPER()
	RET()
}

// atMost sets a bit for each of 64 scores.
func atMost() {
	TEXT("atMostAsm", NOSPLIT, "func(scores *float32, limit float32) uint64")
	Pragma("noescape")
	scores, limit, mask := arg("scores"), broadcast("limit", VBROADCASTSS), zeroed()
	const greaterOrEqual = 0x1d
	for i := range 8 {
		x, bits := YMM(), GP64()
		VCMPPS(U8(greaterOrEqual), Mem{Base: scores, Disp: 32 * i}, limit, x)
		VMOVMSKPS(x, bits.As32())
		SHLQ(U8(8*i), bits)
		ORQ(bits, mask)
	}
	Store(mask, ReturnIndex(0))
	VZEROUPPER()
	RET()
}
