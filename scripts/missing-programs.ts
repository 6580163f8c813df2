// Prints the programs that the tests need and cannot find, one a line.
import { findProgram, PROGRAMS } from '../test/support/programs.js';

for (const program of PROGRAMS) {
  if (!findProgram(program)) console.log(program);
}
