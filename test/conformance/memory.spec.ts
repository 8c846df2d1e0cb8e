import { itConforms } from './support.js';

describe('the memory engine', () => {
  itConforms(() => ({ mode: 'memory' }));
});
