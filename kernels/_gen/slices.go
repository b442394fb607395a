package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// The functions here take slices an element at a time, and need n to be a positive multiple of 16.

func broadcast(name string, instruction func(...Op)) VecVirtual {
	p, _ := Param(name).Resolve()
	v := YMM()
	instruction(p.Addr, v)
	return v
}

// packWords narrows eight 32-bit lanes to 16 bits.
func packWords(v VecVirtual) VecVirtual {
	packed := XMM()
	VEXTRACTI128(U8(1), v, packed)
	VPACKSSDW(packed, v.AsX(), packed)
	return packed
}

func isZero(v VecVirtual) Register {
	zero := GP8()
	VPTEST(v, v)
	SETEQ(zero)
	return zero
}

func affine() {
	function("affineAsm", "func(dst, src *float32, shift *float64, n int, gain, low, high float64)")
	dst, src, shift, n := arg("dst"), arg("src"), arg("shift"), arg("n")
	gain, low, high := broadcast("gain", VBROADCASTSD), broadcast("low", VBROADCASTSD), broadcast("high", VBROADCASTSD)
	i := zeroed()
	Label("step")
	x := YMM()
	VCVTPS2PD(Mem{Base: src, Index: i, Scale: 4}, x)
	VMULPD(gain, x, x)
	VADDPD(Mem{Base: shift, Index: i, Scale: 8}, x, x)
	VMAXPD(low, x, x)
	VMINPD(high, x, x)
	VCVTPD2PSY(x, x.AsX())
	VMOVUPS(x.AsX(), Mem{Base: dst, Index: i, Scale: 4})
	repeat("step", i, 4, n)
	leave()
}

func round() {
	function("roundAsm", "func(dst *int16, src, shift *float32, n int, gain, low, high float32)")
	dst, src, shift, n := arg("dst"), arg("src"), arg("shift"), arg("n")
	gain, low, high := broadcast("gain", VBROADCASTSS), broadcast("low", VBROADCASTSS), broadcast("high", VBROADCASTSS)
	i := zeroed()
	Label("step")
	x := YMM()
	VMULPS(Mem{Base: src, Index: i, Scale: 4}, gain, x)
	VADDPS(Mem{Base: shift, Index: i, Scale: 4}, x, x)
	VMAXPS(low, x, x)
	VMINPS(high, x, x)
	VCVTPS2DQ(x, x)
	VMOVDQU(packWords(x), Mem{Base: dst, Index: i, Scale: 2})
	repeat("step", i, 8, n)
	leave()
}

func widen() {
	function("widenAsm", "func(dst *int16, src *uint8, n int)")
	dst, src, n := arg("dst"), arg("src"), arg("n")
	i := zeroed()
	Label("step")
	x := YMM()
	VPMOVZXBW(Mem{Base: src, Index: i, Scale: 1}, x)
	VMOVDQU(x, Mem{Base: dst, Index: i, Scale: 2})
	repeat("step", i, 16, n)
	leave()
}

func whole() {
	function("wholeAsm", "func(dst *int16, src *float32, n int) bool")
	dst, src, n := arg("dst"), arg("src"), arg("n")
	i, differ, byteMask := zeroed(), YMM(), tier{}.splat(0xff000000ff)
	VXORPS(differ, differ, differ)
	Label("step")
	x, back := YMM(), YMM()
	value := Mem{Base: src, Index: i, Scale: 4}
	VCVTTPS2DQ(value, x)
	VPAND(byteMask, x, x)
	VCVTDQ2PS(x, back)
	VXORPS(value, back, back)
	VORPS(back, differ, differ)
	VMOVDQU(packWords(x), Mem{Base: dst, Index: i, Scale: 2})
	repeat("step", i, 8, n)
	answer(isZero(differ))
}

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
	function("narrowAsm", "func(dst *uint8, src *int16, n int)")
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
	function("withinAsm", "func(src *int16, n int, low, high int16) bool")
	src, n, i := arg("src"), arg("n"), zeroed()
	low, high, moved := broadcast("low", VPBROADCASTW), broadcast("high", VPBROADCASTW), cleared()
	Label("step")
	x, value := YMM(), Mem{Base: src, Index: i, Scale: 2}
	VPMAXSW(value, low, x)
	VPMINSW(high, x, x)
	VPXOR(value, x, x)
	VPOR(x, moved, moved)
	repeat("step", i, 16, n)
	answer(isZero(moved))
}

func subtract() {
	function("subtractAsm", "func(dst *int16, src *uint8, n int, zero, low, high int16)")
	dst, src, n, i := arg("dst"), arg("src"), arg("n"), zeroed()
	zero, low, high := broadcast("zero", VPBROADCASTW), broadcast("low", VPBROADCASTW), broadcast("high", VPBROADCASTW)
	Label("step")
	x, value := YMM(), Mem{Base: dst, Index: i, Scale: 2}
	VPMOVZXBW(Mem{Base: src, Index: i, Scale: 1}, x)
	VPSUBW(x, zero, x)
	VPADDW(value, x, x)
	VPMAXSW(low, x, x)
	VPMINSW(high, x, x)
	VMOVDQU(x, value)
	repeat("step", i, 16, n)
	leave()
}

func centredDot() {
	function("centredDotAsm", "func(a, b *uint8, n int, zero int16) int32")
	a, b, n, i := arg("a"), arg("b"), arg("n"), zeroed()
	zero, sum := broadcast("zero", VPBROADCASTW), cleared()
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
	leave()
}

// lowest finds the lowest value in one pass, and its first place in another.
func lowest() {
	function("lowestAsm", "func(src *float32, n int) int")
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
	answer(i)
}

func byteFloats() {
	function("floatsAsm", "func(dst *float32, src *uint8, n int)")
	dst, src, n, i := arg("dst"), arg("src"), arg("n"), zeroed()
	Label("step")
	x := YMM()
	VPMOVZXBD(Mem{Base: src, Index: i, Scale: 1}, x)
	VCVTDQ2PS(x, x)
	VMOVUPS(x, Mem{Base: dst, Index: i, Scale: 4})
	repeat("step", i, 8, n)
	leave()
}

func lowBytes() {
	function("lowBytesAsm", "func(dst *uint8, src *float32, n int)")
	dst, src, n, i, byteMask := arg("dst"), arg("src"), arg("n"), zeroed(), tier{}.splat(0xff000000ff)
	Label("step")
	x := YMM()
	VCVTTPS2DQ(Mem{Base: src, Index: i, Scale: 4}, x)
	VPAND(byteMask, x, x)
	packed := packWords(x)
	VPACKUSWB(packed, packed, packed)
	VMOVQ(packed, Mem{Base: dst, Index: i, Scale: 1})
	repeat("step", i, 8, n)
	leave()
}

func integerBits() {
	function("integerBitsAsm", "func(src *float32, n int) (inexact, unsigned, signed uint32)")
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
	leave()
}

// scoreWords takes its words in blocks of 32, and each block four dimensions at a time. So a sum never has to be
// added across lanes.
func scoreWords() {
	function("scoreWordsAsm", "func(dst *float32, bases *int32, words *int8, row *uint8, n, width int)")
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
	leave()
}
