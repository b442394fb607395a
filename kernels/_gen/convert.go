package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// The functions here are documented beside their portable forms in internal/engine/simd. All need n to be a
// positive multiple of 16.
func conversions() {
	affine()
	round()
	widen()
	whole()
}

func broadcast(name string, instruction func(...Op)) VecVirtual {
	p, _ := Param(name).Resolve()
	v := YMM()
	instruction(p.Addr, v)
	return v
}

func affine() {
	TEXT("affineAsm", NOSPLIT, "func(dst, src *float32, shift *float64, n int, gain, low, high float64)")
	Pragma("noescape")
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
	VZEROUPPER()
	RET()
}

func round() {
	TEXT("roundAsm", NOSPLIT, "func(dst *int16, src, shift *float32, n int, gain, low, high float32)")
	Pragma("noescape")
	dst, src, shift, n := arg("dst"), arg("src"), arg("shift"), arg("n")
	gain, low, high := broadcast("gain", VBROADCASTSS), broadcast("low", VBROADCASTSS), broadcast("high", VBROADCASTSS)
	i := zeroed()
	Label("step")
	x, upper := YMM(), XMM()
	VMULPS(Mem{Base: src, Index: i, Scale: 4}, gain, x)
	VADDPS(Mem{Base: shift, Index: i, Scale: 4}, x, x)
	VMAXPS(low, x, x)
	VMINPS(high, x, x)
	VCVTPS2DQ(x, x)
	VEXTRACTI128(U8(1), x, upper)
	VPACKSSDW(upper, x.AsX(), upper)
	VMOVDQU(upper, Mem{Base: dst, Index: i, Scale: 2})
	repeat("step", i, 8, n)
	VZEROUPPER()
	RET()
}

func widen() {
	TEXT("widenAsm", NOSPLIT, "func(dst *int16, src *uint8, n int)")
	Pragma("noescape")
	dst, src, n := arg("dst"), arg("src"), arg("n")
	i := zeroed()
	Label("step")
	x := YMM()
	VPMOVZXBW(Mem{Base: src, Index: i, Scale: 1}, x)
	VMOVDQU(x, Mem{Base: dst, Index: i, Scale: 2})
	repeat("step", i, 16, n)
	VZEROUPPER()
	RET()
}

func whole() {
	TEXT("wholeAsm", NOSPLIT, "func(dst *int16, src *float32, n int) bool")
	Pragma("noescape")
	dst, src, n := arg("dst"), arg("src"), arg("n")
	i, differ, byteMask := zeroed(), YMM(), tier{}.splat(0xff000000ff)
	VXORPS(differ, differ, differ)
	Label("step")
	x, back, upper := YMM(), YMM(), XMM()
	value := Mem{Base: src, Index: i, Scale: 4}
	VCVTTPS2DQ(value, x)
	VPAND(byteMask, x, x)
	VCVTDQ2PS(x, back)
	VXORPS(value, back, back)
	VORPS(back, differ, differ)
	VEXTRACTI128(U8(1), x, upper)
	VPACKSSDW(upper, x.AsX(), upper)
	VMOVDQU(upper, Mem{Base: dst, Index: i, Scale: 2})
	repeat("step", i, 8, n)
	same := GP8()
	VPTEST(differ, differ)
	SETEQ(same)
	Store(same, ReturnIndex(0))
	VZEROUPPER()
	RET()
}
