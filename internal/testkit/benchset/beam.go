package benchset

import "github.com/cairn-search/cairn/index"

// BracketBeam finds two beams, adjacent or within 2% of each other, of which only the wider reaches the default
// target. If even the narrowest beam for the default k reaches it, short is one less than that.
func BracketBeam(recallAt func(beam int) (float64, error)) (short, enough int, _ error) {
	short = index.DefaultK - 1
	for enough == 0 || enough-short > 1+short/50 {
		beam := (short + enough) / 2
		if enough == 0 {
			beam = 2 * short
		}
		recall, err := recallAt(beam)
		switch {
		case err != nil:
			return 0, 0, err
		case recall >= index.DefaultRecall:
			enough = beam
		default:
			short = beam
		}
	}
	return short, enough, nil
}
