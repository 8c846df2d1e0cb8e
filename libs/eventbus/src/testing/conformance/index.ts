export { engineConformance, type ConformanceCheck, type ConformanceOptions } from './suite.js';
