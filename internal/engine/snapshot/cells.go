package snapshot

// Cell is the nodes of one file that share a first word.
type Cell struct {
	// First and End are their range in the file, whose own first row is Origin.
	First, End, Origin uint32
	// Sketches are the whole file's.
	Sketches []byte
}

// addCells adds a file's rows to Cells and Unsketched.
func (d *Data) addCells(file *Walk, origin uint32, rows int) {
	var sketched uint32
	if len(file.Sketches) > 0 {
		if d.Cells == nil {
			d.Cells = make([][]Cell, d.Model.Codebook.Sizes[0])
		}
		for i, word := range file.Lists[0].Word {
			end := file.Lists.CellEnd(i)
			d.Cells[word] = append(d.Cells[word], Cell{sketched, end, origin, file.Sketches})
			sketched = end
		}
	}
	if int(sketched) < rows {
		d.Unsketched = append(d.Unsketched, [2]uint32{origin + sketched, origin + uint32(rows)})
	}
}
