package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// The functions here are documented beside their portable forms in internal/engine/simd. All need n to be a
// positive multiple of 16.
func rowSteps() {
	narrowCodes()
	within()
	subtract()
	centredDot()
	lowest()
	byteFloats()
	lowBytes()
	integerBits()
	scoreWords()
}

// words returns a parameter of type int16 in every lane.
func words(name string) VecVirtual { return broadcast(name, VPBROADCASTW) }

// fold combines the 32-bit lanes of v into its first.
func fold(v VecVirtual, combine func(...Op)) Register {
	other := XMM()
	VEXTRACTI128(U8(1), v, other)
	combine(other, v.AsX(), v.AsX())
	for _, order := range []U8{0b01001110, 0b10110001} {
		VPSHUFD(order, v.AsX(), other)
		combine(other, v.AsX(), v.AsX())
	}
	return v.AsX()
}

func storeLane(v Register, result int) {
	r := GP32()
	VMOVD(v, r)
	Store(r, ReturnIndex(result))
}

func cleared() VecVirtual {
	v := YMM()
	VPXOR(v, v, v)
	return v
}

func narrowCodes() {
	TEXT("narrowAsm", NOSPLIT, "func(dst *uint8, src *int16, n int)")
	Pragma("noescape")
	dst, src, n, i := arg("dst"), arg("src"), arg("n"), zeroed()
	Label("step")
	x := XMM()
	VMOVDQU(Mem{Base: src, Index: i, Scale: 2}, x)
	VPACKUSWB(Mem{Base: src, Index: i, Scale: 2, Disp: 16}, x, x)
	VMOVDQU(x, Mem{Base: dst, Index: i, Scale: 1})
	repeat("step", i, 16, n)
	RET()
}

func within() {
	TEXT("withinAsm", NOSPLIT, "func(src *int16, n int, low, high int16) bool")
	Pragma("noescape")
	src, n, i := arg("src"), arg("n"), zeroed()
	low, high, moved := words("low"), words("high"), cleared()
	Label("step")
	x, value := YMM(), Mem{Base: src, Index: i, Scale: 2}
	VPMAXSW(value, low, x)
	VPMINSW(high, x, x)
	VPXOR(value, x, x)
	VPOR(x, moved, moved)
	repeat("step", i, 16, n)
	same := GP8()
	VPTEST(moved, moved)
	SETEQ(same)
	Store(same, ReturnIndex(0))
	VZEROUPPER()
	RET()
}

func subtract() {
	TEXT("subtractAsm", NOSPLIT, "func(dst *int16, src *uint8, n int, zero, low, high int16)")
	Pragma("noescape")
	dst, src, n, i := arg("dst"), arg("src"), arg("n"), zeroed()
	zero, low, high := words("zero"), words("low"), words("high")
	Label("step")
	x, value := YMM(), Mem{Base: dst, Index: i, Scale: 2}
	VPMOVZXBW(Mem{Base: src, Index: i, Scale: 1}, x)
	VPSUBW(x, zero, x)
	VPADDW(value, x, x)
	VPMAXSW(low, x, x)
	VPMINSW(high, x, x)
	VMOVDQU(x, value)
	repeat("step", i, 16, n)
	VZEROUPPER()
	RET()
}

func centredDot() {
	TEXT("centredDotAsm", NOSPLIT, "func(a, b *uint8, n int, zero int16) int32")
	Pragma("noescape")
	a, b, n, i := arg("a"), arg("b"), arg("n"), zeroed()
	zero, sum := words("zero"), cleared()
	Label("step")
	x, y := YMM(), YMM()
	VPMOVZXBW(Mem{Base: a, Index: i, Scale: 1}, x)
	VPMOVZXBW(Mem{Base: b, Index: i, Scale: 1}, y)
	VPSUBW(zero, x, x)
	VPSUBW(zero, y, y)
	VPMADDWD(y, x, x)
	VPADDD(x, sum, sum)
	repeat("step", i, 16, n)
	storeLane(fold(sum, VPADDD), 0)
	VZEROUPPER()
	RET()
}

// lowest finds the lowest value in one pass, and its first place in another.
func lowest() {
	TEXT("lowestAsm", NOSPLIT, "func(src *float32, n int) int")
	Pragma("noescape")
	src, n, i, least := arg("src"), arg("n"), zeroed(), YMM()
	VMOVUPS(Mem{Base: src}, least)
	Label("step")
	x := YMM()
	VMOVUPS(Mem{Base: src, Index: i, Scale: 4}, x)
	VMINPS(Mem{Base: src, Index: i, Scale: 4, Disp: 32}, x, x)
	VMINPS(x, least, least)
	repeat("step", i, 16, n)
	VBROADCASTSS(fold(least, VMINPS), least)
	XORQ(i, i)
	Label("seek")
	const equal = 0
	mask := GP64()
	VCMPPS(U8(equal), Mem{Base: src, Index: i, Scale: 4}, least, x)
	VMOVMSKPS(x, mask.As32())
	BSFL(mask.As32(), mask.As32())
	JNE(LabelRef("found"))
	repeat("seek", i, 8, n)
	XORQ(i, i) // only a NaN is equal to nothing
	XORQ(mask, mask)
	Label("found")
	ADDQ(mask, i)
	Store(i, ReturnIndex(0))
	VZEROUPPER()
	RET()
}

func byteFloats() {
	TEXT("floatsAsm", NOSPLIT, "func(dst *float32, src *uint8, n int)")
	Pragma("noescape")
	dst, src, n, i := arg("dst"), arg("src"), arg("n"), zeroed()
	Label("step")
	x := YMM()
	VPMOVZXBD(Mem{Base: src, Index: i, Scale: 1}, x)
	VCVTDQ2PS(x, x)
	VMOVUPS(x, Mem{Base: dst, Index: i, Scale: 4})
	repeat("step", i, 8, n)
	VZEROUPPER()
	RET()
}

func lowBytes() {
	TEXT("lowBytesAsm", NOSPLIT, "func(dst *uint8, src *float32, n int)")
	Pragma("noescape")
	dst, src, n, i, byteMask := arg("dst"), arg("src"), arg("n"), zeroed(), tier{}.splat(0xff000000ff)
	Label("step")
	x, upper := YMM(), XMM()
	VCVTTPS2DQ(Mem{Base: src, Index: i, Scale: 4}, x)
	VPAND(byteMask, x, x)
	VEXTRACTI128(U8(1), x, upper)
	VPACKSSDW(upper, x.AsX(), upper)
	VPACKUSWB(upper, upper, upper)
	VMOVQ(upper, Mem{Base: dst, Index: i, Scale: 1})
	repeat("step", i, 8, n)
	VZEROUPPER()
	RET()
}

func integerBits() {
	TEXT("integerBitsAsm", NOSPLIT, "func(src *float32, n int) (inexact, unsigned, signed uint32)")
	Pragma("noescape")
	src, n, i, lift := arg("src"), arg("n"), zeroed(), tier{}.splat(0x8000000080)
	inexact, unsigned, signed := cleared(), cleared(), cleared()
	Label("step")
	x, back, value := YMM(), YMM(), Mem{Base: src, Index: i, Scale: 4}
	VCVTTPS2DQ(value, x)
	VCVTDQ2PS(x, back)
	VXORPS(value, back, back)
	VPOR(back, inexact, inexact)
	VPOR(x, unsigned, unsigned)
	VPADDD(lift, x, x)
	VPOR(x, signed, signed)
	repeat("step", i, 8, n)
	for result, bits := range []VecVirtual{inexact, unsigned, signed} {
		storeLane(fold(bits, VORPS), result)
	}
	VZEROUPPER()
	RET()
}

// scoreWords takes its words in blocks of 32, and each block four dimensions at a time. So a sum never has to be
// added across lanes.
func scoreWords() {
	TEXT("scoreWordsAsm", NOSPLIT, "func(dst *float32, bases *int32, words *int8, row *uint8, n, width int)")
	Pragma("noescape")
	dst, bases, words, row, n, width := arg("dst"), arg("bases"), arg("words"), arg("row"), arg("n"), arg("width")
	word, ones := zeroed(), tier{}.splat(0x0001000100010001)
	Label("block")
	sums, d := []VecVirtual{cleared(), cleared(), cleared(), cleared()}, zeroed()
	Label("step")
	four := YMM()
	VPBROADCASTD(Mem{Base: row, Index: d, Scale: 1}, four)
	for i, sum := range sums {
		x := YMM()
		VPMADDUBSW(Mem{Base: words, Disp: 32 * i}, four, x)
		VPMADDWD(ones, x, x)
		VPADDD(x, sum, sum)
	}
	ADDQ(U32(32*len(sums)), words)
	repeat("step", d, 4, width)
	for i, sum := range sums {
		x := YMM()
		VMOVDQU(Mem{Base: bases, Index: word, Scale: 4, Disp: 32 * i}, x)
		VPSLLD(U8(2), sum, sum)
		VPSUBD(sum, x, x)
		VCVTDQ2PS(x, x)
		VMOVUPS(x, Mem{Base: dst, Index: word, Scale: 4, Disp: 32 * i})
	}
	repeat("block", word, 32, n)
	VZEROUPPER()
	RET()
}
