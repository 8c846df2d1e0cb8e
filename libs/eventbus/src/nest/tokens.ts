/** The token of the options as the app gave them. */
export const GIVEN_OPTIONS = Symbol('socle-eventbus given options');

/** The token of the checked options. */
export const MODULE_OPTIONS = Symbol('socle-eventbus options');
